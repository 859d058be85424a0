FROM rust:1.95-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked

FROM debian:bookworm-slim
# iproute2 and iptables are for the DaemonSet, which prepares the node with them.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates iproute2 iptables libcap2-bin \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 10053 -g 10053 -m 750 /run/holdfast /var/lib/holdfast
COPY --from=build /src/target/release/holdfast /usr/bin/holdfast
COPY conf/holdfast.toml /etc/holdfast/holdfast.toml
# On the host's network, this is the only way for a user other than root to get port 53.
RUN setcap cap_net_bind_service=+ep /usr/bin/holdfast
USER 10053:10053
VOLUME /var/lib/holdfast
EXPOSE 53/udp 53/tcp
ENTRYPOINT ["holdfast"]
