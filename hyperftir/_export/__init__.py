"""A store in the formats that other tools read. Every writer streams, within a fixed memory."""
