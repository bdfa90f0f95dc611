"""What the user may ask to be done to finished spectra. This module imports nothing heavy."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Any

from hyperftir._errors import HyperftirError, UsageError


def check_count(option: str, value: object) -> None:
    if value is not None and not (isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= 1):
        raise UsageError(f"{option} takes a whole number from 1 up, not {value!r}.")


def check_quantity(name: str, variable: str, dtype: str, step: str) -> None:
    """A cube under a name of the user's own is taken for absorbance."""
    if variable == "phase" or dtype.startswith("complex") or (variable, step) == ("single_beam", "gas removal"):
        what = "complex spectra" if dtype.startswith("complex") else f"a {variable.replace('_', ' ')}"
        raise HyperftirError(f"{name}: {step} does not work on {what}. Use it on absorbance or transmittance.")


def with_step(attrs: Mapping[Any, Any], step: str, **more: object) -> dict[str, Any]:
    """`steps` lists what was done to the finished spectra, in order."""
    return {**attrs, "steps": "; ".join(filter(None, (attrs.get("steps"), step))), **more}


def gas_step(fingerprint: str) -> str:
    """Only a reference that the user gave has a fingerprint."""
    return "remove gases" + f" with reference {fingerprint}" * bool(fingerprint)


def bin_step(n: int) -> str:
    return f"bin {n} x {n}"


def denoise_step(components: int | None) -> str:
    return "denoise" + f" with {components} components" * bool(components)


@dataclass(frozen=True, eq=False)
class Cleaning:
    """The steps run in the order of these fields."""

    remove_gases: bool = False
    gas_reference: Any = None
    bin: int | None = None
    denoise: bool = False
    components: int | None = None
    compact: bool = False

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Cleaning":
        return cls(**{field.name: arguments[field.name] for field in fields(cls) if field.name in arguments})

    def __post_init__(self) -> None:
        check_count("--bin", self.bin)
        check_count("--components", self.components)
        for option, is_given, step, is_on in (
            ("--gas-reference", self.gas_reference is not None, "--remove-gases", self.remove_gases),
            ("--components", self.components is not None, "--denoise", self.denoise),
            ("--compact", self.compact, "--denoise", self.denoise),
        ):
            if is_given and not is_on:
                raise UsageError(f"{option} goes with {step}. Add that, or drop {option}.")

    @property
    def side(self) -> int:
        """Of a bin, in pixels."""
        return int(self.bin or 1)

    def attrs(self, gas_fingerprint: str) -> dict[str, Any]:
        """What tells a store that was made this way from any other."""
        steps = [gas_step(gas_fingerprint)] * self.remove_gases + [bin_step(self.side)] * (self.side > 1)
        steps += [denoise_step(self.components)] * self.denoise
        return {"steps": "; ".join(steps) or None, "compact": int(self.compact) or None}
