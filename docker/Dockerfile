# From the top of the checkout: docker build -f docker/Dockerfile -t rbpc .
ARG DEBIAN=13
FROM debian:${DEBIAN}

# An image may run on another processor than the one that built it.
ENV RBPC_CPU_FLAGS="" OMP_NUM_THREADS=1 OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
WORKDIR /opt/rbpc

# The slow step has a layer of its own, which a change to rbpc does not invalidate.
COPY scripts scripts
RUN scripts/build-stack
COPY . .
RUN scripts/make-env

ENV PATH=/opt/rbpc/.venv/bin:$PATH
CMD ["python", "demos/sweep.py"]
