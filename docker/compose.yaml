# Runs the daemon and an example application that fails every few seconds. From this folder:
#
#   export TREEFALLD_ADMIN_TOKEN=$(openssl rand -hex 24)
#   docker compose up
#
# Then sign in at http://127.0.0.1:7412 with that token.
name: treefall

x-example: &example
  build: { context: .., dockerfile: docker/Dockerfile, target: example }
  read_only: true
  cap_drop: [ALL]

services:
  daemon:
    build: { context: .., dockerfile: docker/Dockerfile }
    environment:
      TREEFALLD_ADMIN_TOKEN: ${TREEFALLD_ADMIN_TOKEN:?set it to a long random text}
      TREEFALLD_PUBLIC_URL: http://127.0.0.1:7412
    ports: ["127.0.0.1:7411:7411", "127.0.0.1:7412:7412"]
    volumes: ["data:/var/lib/treefall"]
    tmpfs: [/tmp]
    read_only: true
    cap_drop: [ALL]
    restart: unless-stopped
    stop_grace_period: 15s

  # Creates an ingest token on the first run, so that the application never sees the admin token.
  token:
    <<: *example
    depends_on: { daemon: { condition: service_healthy } }
    environment:
      TREEFALL_SERVER: daemon:7411
      TREEFALL_TOKEN: ${TREEFALLD_ADMIN_TOKEN}
    volumes: ["tokens:/tokens"]
    command:
      - sh
      - -c
      - test -s /tokens/shop || treefall token create --role ingest --project shop > /tokens/shop

  shop:
    <<: *example
    depends_on: { token: { condition: service_completed_successfully } }
    init: true
    environment:
      TREEFALL_SERVER: daemon:7411
      TREEFALL_RELEASE: 1.4.2
    volumes: ["tokens:/tokens:ro", "spool:/spool"]
    command:
      - sh
      - -c
      - |
        export TREEFALL_TOKEN=$$(cat /tokens/shop)
        while :; do treefall run -- python3 /srv/checkout.py; sleep 5; done

volumes:
  data:
  spool:
  tokens:
