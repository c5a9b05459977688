# Beam's worker image, with beam-sketch and its compiled kernels. See docs/runners.md.
# BEAM and PYTHON must be those of the program that starts the job.
ARG BEAM=2.78.0
ARG PYTHON=3.11
FROM apache/beam_python${PYTHON}_sdk:${BEAM}
ARG BEAM

# Compiled code serves one kind of processor, so name one that every worker has. On ARM: generic.
ARG CPU=x86-64-v3
ENV NUMBA_CACHE_DIR=/opt/beam-sketch/kernels NUMBA_CPU_NAME=${CPU} NUMBA_CPU_FEATURES=""

COPY pyproject.toml setup.py README.md /opt/beam-sketch/source/
COPY beam_sketch /opt/beam-sketch/source/beam_sketch
RUN python -m pip install --no-cache-dir "/opt/beam-sketch/source[hdf5]" "apache-beam==${BEAM}"
RUN python -m beam_sketch.cli.warm_up
