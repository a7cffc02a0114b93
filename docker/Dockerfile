ARG PYTHON_IMAGE=python:3.12-slim
FROM ${PYTHON_IMAGE}

ENV PATH=/opt/venv/bin:$PATH PIP_NO_CACHE_DIR=1 PIP_DISABLE_PIP_VERSION_CHECK=1 \
    PYTHONUNBUFFERED=1 OPENBLAS_NUM_THREADS=1 HOME=/tmp

# The dependencies come first, so that a change to the code does not fetch them again.
COPY pyproject.toml /src/
RUN python -m venv /opt/venv \
    && python -c "import tomllib; \
print(*tomllib.load(open('/src/pyproject.toml', 'rb'))['project']['dependencies'], sep='\n')" \
        > /src/requirements.txt \
    && /opt/venv/bin/pip install --quiet --requirement /src/requirements.txt

COPY . /src/
RUN /opt/venv/bin/pip install --quiet --no-deps /src
# A first study compiles the kernel: here, and for any processor, so that no container has to.
ENV NUMBA_CPU_NAME=generic NUMBA_CACHE_DIR=/opt/kernel
RUN python -c "import treeloop; treeloop.sweep('scalar', codes=1, runs=1, steps=5, workers=1)"

WORKDIR /scenarios
USER 10001:10001
CMD ["treeloop", "--help"]
