# From the top of the checkout:
#   docker build -f packaging/container/Dockerfile -t sdproxy .
# podman build also needs --format docker, or it drops the health check.
ARG BUILDER=docker.io/library/golang:1.26
FROM $BUILDER AS build
RUN command -v setcap || { apt-get update && apt-get install -y --no-install-recommends libcap2-bin; }
WORKDIR /src
COPY . .
ARG VERSION=devel
RUN mkdir -p /image/usr/bin /image/usr/share/doc/sdproxy /empty \
 && CGO_ENABLED=0 go build -trimpath -buildvcs=false -o /image/usr/bin/sdproxy \
    -ldflags "-s -w -X github.com/sdproxy/sdproxy/internal/daemon.stamped=$VERSION" ./cmd/sdproxy \
 && setcap cap_net_bind_service=ep /image/usr/bin/sdproxy \
 && packaging/notices >/image/usr/share/doc/sdproxy/NOTICES

FROM scratch
COPY --from=build /image /
COPY --from=build --chown=65532:65532 /empty /var/lib/sdproxy
COPY --from=build --chown=65532:65532 /empty /run/sdproxy
USER 65532:65532
ENV STATE_DIRECTORY=/var/lib/sdproxy RUNTIME_DIRECTORY=/run/sdproxy
# A tmpfs at /run/sdproxy would not outlast a restart.
VOLUME /var/lib/sdproxy /run/sdproxy
HEALTHCHECK --interval=30s --timeout=5s CMD ["/usr/bin/sdproxy", "health"]
ENTRYPOINT ["/usr/bin/sdproxy"]
CMD ["serve"]
