# One image for both roles. From the top of the checkout: docker build -f deploy/Dockerfile -t aliquot .
FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY common common
COPY client client
COPY server server
RUN python -m venv /opt/aliquot && /opt/aliquot/bin/pip install --no-cache-dir .

FROM python:3.11-slim
RUN groupadd --gid 10001 aliquot \
    && useradd --uid 10001 --gid 10001 --home-dir /var/lib/aliquot --shell /usr/sbin/nologin aliquot \
    && install -d -o aliquot -g aliquot -m 0700 /var/lib/aliquot
COPY --from=build /opt/aliquot /opt/aliquot
ENV PATH=/opt/aliquot/bin:$PATH ALIQUOT_HOME=/var/lib/aliquot
USER 10001:10001
WORKDIR /var/lib/aliquot
# No VOLUME: a site's ledger in an anonymous one is too easily lost. Mount a named volume on the home.
EXPOSE 7440 7441 7442
ENTRYPOINT ["aliquot"]
CMD ["--help"]
