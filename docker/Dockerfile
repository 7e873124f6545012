# From the top of the checkout, build the image and run the main demo into ./out:
#   docker build -f docker/Dockerfile -t msfem .
#   docker run --rm --user "$(id -u):$(id -g)" -v "$PWD":/work msfem
FROM dolfinx/dolfinx:v0.11.0

WORKDIR /opt/msfem-dolfinx
COPY pyproject.toml README.md LICENSE ./
COPY msfem_dolfinx msfem_dolfinx
COPY demos demos

# The image's PYTHONPATH ends in a colon, which would put the working folder before every
# package. So its other entries move to a .pth file.
RUN echo "$PYTHONPATH" | tr : '\n' > "$(python3 -c 'import site; print(site.getsitepackages()[0])')/dolfinx-image.pth"
ENV PYTHONPATH=

# DOLFINx is built against the image's mpi4py and NumPy, so pip must not replace them.
RUN python3 -c 'import mpi4py, numpy; print(f"mpi4py=={mpi4py.__version__}\nnumpy=={numpy.__version__}")' > pins.txt \
    && python3 -m pip install --no-cache-dir --constraint pins.txt . \
    && python3 -P -c 'import msfem_dolfinx' \
    && chmod -R a+rX demos

# Under --user the home is /, where nobody may write. These come after the last RUN, so that
# root has not made the folders already.
ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib

WORKDIR /work
CMD ["mpirun", "-n", "2", "msfem", "run", "/opt/msfem-dolfinx/demos/allen_cahn.toml", "--out", "out/demo", "--overwrite", "--reference"]
