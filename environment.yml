# From the top of the checkout: conda env create -f environment.yml
name: fem-drift
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - fenics-dolfinx>=0.9,<0.12
  - petsc=*=real*
  - petsc4py
  - c-compiler
  - matplotlib-base>=3.7
  - meshio>=5.3.5
  - nibabel>=5.2
  - openpyxl>=3.1
  - pillow>=10
  - python-dateutil>=2.8.2
  - scipy>=1.12
  - threadpoolctl>=3.1
  - tifffile>=2023.7
  - pip
  - pip:
      - .
