FROM dolfinx/dolfinx:v0.11.0

WORKDIR /opt/fem-drift
COPY . .
# Without the standalone extra, pip keeps the image's DOLFINx, PETSc and mpi4py.
RUN python3 -m pip install --no-cache-dir .

# The figures go to /out. Mount a folder there to keep them.
CMD ["sh", "-c", "for demo in demos/demo_*.py; do python3 $demo /out || exit; done"]
