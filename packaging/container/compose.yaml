services:
  sdproxy:
    image: sdproxy:latest
    # Multicast does not cross Docker's own networks.
    network_mode: host
    # Or mount a file at /etc/sdproxy/sdproxy.toml, and drop these variables.
    environment:
      # FROM:TO lets the network TO see the devices on FROM. Name your own interfaces.
      SDPROXY_SHARE: "iot:lan; iot:guest=printers"
      # Port 53 stays with the machine's resolver.
      SDPROXY_LISTEN_DNS: ":8766"
    volumes: ["state:/var/lib/sdproxy", "run:/run/sdproxy"]
    read_only: true
    cap_drop: [ALL]
    cap_add: [NET_BIND_SERVICE]
    restart: unless-stopped

volumes:
  state:
  run:
