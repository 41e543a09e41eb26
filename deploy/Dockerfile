# This file has never been built. From the repository's root: docker build -f deploy/Dockerfile -t kinewave .
FROM python:3.12-slim

COPY pyproject.toml README.md LICENSE /src/
COPY core /src/core
COPY trainer /src/trainer
COPY service /src/service
COPY clients /src/clients
RUN pip install --no-cache-dir "/src[mat,nwb]" && rm -r /src \
    && useradd --create-home kinewave && install -d -o kinewave /data

USER kinewave
ENV KINEWAVE_DATA_DIR=/data NUMBA_CACHE_DIR=/data/compiled
VOLUME /data
HEALTHCHECK --start-period=90s \
    CMD ["python", "-c", "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8610/healthz')"]
ENTRYPOINT ["kinewave"]
CMD ["serve", "--resume"]
