// Mertz correction, the crop, the ratio and the logarithm, written band-first.
// Launch with blocks of (TILE, ROWS) threads on a grid of (bands / TILE, pixels / TILE), rounded up.
// cuFFT's result runs along bins and ours along pixels. Turning a tile in shared memory coalesces both.

#define TILE 32
#define ROWS 8
#define SMALLEST_NORMAL 1.17549435e-38f
#define NOT_A_NUMBER __int_as_float(0x7fc00000)

extern "C" __global__ void finish(
    const float2* __restrict__ spectra,    // [transforms][pixels][bins]
    const float* __restrict__ maps,        // [4][pixels], from locate and screen
    const float* __restrict__ background,  // [bands][background_pitch], if ratio
    float* __restrict__ values,            // [bands][pixels]
    int pixels, int bins, int first_bin, int bands, int transforms, int ratio, int logarithm,
    float opaque_transmittance, float opaque_absorbance, long long background_pitch, long long first_pixel)
{
    __shared__ float tile[TILE][TILE + 1];

    const int band0 = blockIdx.x * TILE, pixel0 = blockIdx.y * TILE;
    const long long pitch = pixels;

    for (int r = threadIdx.y; r < TILE; r += ROWS) {
        const int band = band0 + threadIdx.x, pixel = pixel0 + r;
        if (band < bands && pixel < pixels) {
            const long long at = (long long)pixel * bins + first_bin + band;
            // With one transform the spectrum is corrected by its own phase, which gives its magnitude.
            const float2 s = spectra[at], p = spectra[at + (transforms - 1) * pitch * bins];
            tile[r][threadIdx.x] = (s.x * p.x + s.y * p.y) / sqrtf(p.x * p.x + p.y * p.y + SMALLEST_NORMAL);
        }
    }
    __syncthreads();

    const int pixel = pixel0 + threadIdx.x;
    for (int r = threadIdx.y; r < TILE; r += ROWS) {
        const int band = band0 + r;
        if (band < bands && pixel < pixels) {
            float value = tile[threadIdx.x][r] * maps[pitch + pixel];
            if (ratio) value /= background[band * background_pitch + first_pixel + pixel];
            if (!isfinite(value)) value = NOT_A_NUMBER;
            else if (logarithm) value = value > opaque_transmittance ? -log10f(value) : opaque_absorbance;
            values[band * pitch + pixel] = value;
        }
    }
}
