#!/bin/sh
# Remove from the image's venv what gpuvol never loads: sh shrink_image.sh VENV
# Dockerfile.cuda runs this, and `make test-image` checks that what is left still loads.
set -eu
cd "$1"/lib/python3*/site-packages

# CuPy loads cuFFT and cuRAND only when they are first used, and gpuvol uses neither. cuSPARSE and
# nvJitLink must stay, since cuSOLVER links to them. pip only warns of names that are not installed.
"$1/bin/python" -m pip uninstall --quiet --yes \
    nvidia-cufft nvidia-cufft-cu12 nvidia-curand nvidia-curand-cu12 pip setuptools

# These share a wheel with a library that we need, and nothing that we load links to them.
find . \( -name 'libcusolverMg.so*' -o -name 'libnvrtc*.alt.so*' \) -delete
rm -f pyarrow/libarrow_flight.so* pyarrow/libarrow_python_flight.so* pyarrow/_flight.*.so

# Two thirds of CuPy's compiled modules are symbols for a debugger.
find . -path './cupy*' -name '*.cpython-*.so' -exec strip --strip-debug {} +

# NumPy's tests stay, since some versions of numpy.testing import from them.
for package in dask numba pandas pyarrow scipy sklearn; do
    find . -path "./$package/*" -type d -name tests -prune -exec rm -r {} +
done
