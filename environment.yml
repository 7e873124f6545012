# FEniCS's own build of DOLFINx, and this checkout on top of it. `./run` installs it by itself.
# With conda: conda env create -f environment.yml && conda activate msfem
name: msfem
channels:
  - conda-forge
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - petsc 3.25.* real_*
  - slepc4py=3.25
  - mpich
  - libblas * *openblas  # BLIS, which may come otherwise, is slower
  # From pip these two would each bring a second copy of a library: of BLAS, and of HDF5.
  - scipy
  - h5py
  - pip
  - pip:
      - --editable .
