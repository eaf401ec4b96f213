# The demo on a bare Debian 12. From the top of the checkout:
#
#   docker build -f docker/demo.Dockerfile -t treefall-demo . && docker run --rm treefall-demo
#
# These steps have been run in a debootstrap root, not in a Docker engine.
FROM debian:12-slim
WORKDIR /treefall
COPY . .
RUN scripts/build
CMD ["scripts/demo"]
