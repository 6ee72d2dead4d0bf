services:
  sdproxy:
    image: sdproxy:latest
    # Multicast does not cross Docker's own networks.
    network_mode: host
    # Name your interfaces, or mount a file at /etc/sdproxy/sdproxy.toml and drop this line.
    command: [serve, --link, eth0]
    volumes: ["state:/var/lib/sdproxy"]
    read_only: true
    cap_drop: [ALL]
    cap_add: [NET_BIND_SERVICE]
    restart: unless-stopped

volumes:
  state:
