# The daemon's image. Build and run it from the top of the checkout:
#
#   docker build -f docker/Dockerfile -t treefall .
#   docker run -e TREEFALLD_ADMIN_TOKEN -v treefall:/var/lib/treefall -p 7411:7411 -p 7412:7412 treefall
FROM debian:12-slim AS build
WORKDIR /treefall
COPY . .
RUN scripts/package deb

FROM debian:12-slim AS installed
# Versions are not pinned: apt installs Debian's current versions of the .deb's dependencies.
# hadolint ignore=DL3008
RUN --mount=from=build,source=/treefall/dist,target=/dist \
    useradd --system --uid 7411 --user-group --home-dir /var/lib/treefall treefall \
    && apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates /dist/*.deb \
    && rm -rf /var/lib/apt/lists/*

# The example application that compose.yaml runs.
FROM installed AS example
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -m 700 -o treefall /spool /tokens
COPY examples/checkout.py /srv/
USER 7411
ENV TREEFALL_SPOOL=/spool
CMD ["treefall", "run", "--", "python3", "/srv/checkout.py"]

FROM installed AS daemon
USER 7411
ENV TREEFALLD_DATA=/var/lib/treefall TREEFALLD_GRPC=0.0.0.0:7411 TREEFALLD_HTTP=0.0.0.0:7412
VOLUME /var/lib/treefall
EXPOSE 7411 7412
HEALTHCHECK --interval=10s --start-period=60s CMD ["treefalld", "--probe"]
ENTRYPOINT ["treefalld"]
