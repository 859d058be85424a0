# shellcheck shell=bash
# The manual's two uses with containers. podman stands in for Docker, under the name `docker`.

first_boot() {
    start_registry
    start_site
    configure_network_by_hand
    touch /etc/containers/nodocker
    cd /test || return
    cat >/etc/containers/storage.conf <<END
[storage]
driver = "overlay"
runroot = "/run/containers/storage"
graphroot = "/var/lib/containers/storage"
options.additionalimagestores = ["/test/images"]
END
    IMAGE=$(podman images --quiet)

    serve_containers
    run_in_a_container
}

serve_containers() {
    install_and_start
    step "listen on a bridge that does not exist yet"
    cat <(manual "Serving containers" 1) /etc/holdfast/holdfast.toml >/tmp/holdfast.toml
    cp /tmp/holdfast.toml /etc/holdfast
    follow "Serving containers" 2
    podman network create --disable-dns --subnet 172.17.0.0/16 docker
    prints "^$WEB_ADDRESS " docker run --rm --network docker --dns 172.17.0.1 \
        --entrypoint getent "$IMAGE" ahosts "$WEB"
    dpkg --purge holdfast
}

run_in_a_container() {
    step "run the image"
    follow "Running in one" 2
    eventually answers "$WEB" "$WEB_ADDRESS"
    answers example.com "$OUTSIDE_ADDRESS" +tcp
    prints 'zone consul' follow "Running in one" 3
    prints '^ *10053$' ps -o uid= -C holdfast

    step "the volume keeps the cache"
    silence_registry
    docker restart holdfast
    eventually is_stale "$WEB"
    docker stop holdfast
    prints '^0$' docker inspect --format '{{.State.ExitCode}}' holdfast

    step "a second container takes over from the first"
    local run=(docker run -d --network host -v holdfast:/var/lib/holdfast -v control:/run/holdfast)
    "${run[@]}" --name old "$IMAGE" --take-over
    eventually is_stale "$WEB"
    under_queries replace_container "${run[@]}" --name new "$IMAGE" --take-over
    docker exec new holdfast status
}

replace_container() {
    "$@"
    eventually prints 'has taken over' docker logs old
    docker stop old
}
