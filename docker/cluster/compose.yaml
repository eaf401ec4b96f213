# Runs two daemons on a ClickHouse cluster of two shards with two replicas each. From this folder:
#
#   export TREEFALLD_ADMIN_TOKEN=$(openssl rand -hex 24) CLICKHOUSE_PASSWORD=$(openssl rand -hex 24)
#   docker compose up
#
# Sign in at http://127.0.0.1:7412 or :7422, and give agents
# TREEFALL_SERVER=127.0.0.1:7411,127.0.0.1:7421. To keep accepting reports with any one host down,
# you need three replicas per shard and three ClickHouse Keeper nodes. See docs/reference/cluster.md.
name: treefall-cluster

x-node: &node
  image: clickhouse/clickhouse-server:26.8
  depends_on: [keeper]
  environment:
    CLICKHOUSE_USER: treefall
    CLICKHOUSE_PASSWORD: ${CLICKHOUSE_PASSWORD:?set it to a long random text}
  configs: [{ source: node, target: /etc/clickhouse-server/config.d/treefall.xml }]
  ulimits: { nofile: 262144 }
  healthcheck:
    test: [CMD, wget, -q, --spider, "http://127.0.0.1:8123/ping"]
    interval: 5s
    start_period: 60s
  restart: unless-stopped

x-daemon: &daemon
  build: { context: ../.., dockerfile: docker/Dockerfile }
  depends_on:
    ch-1a: { condition: service_healthy }
    ch-1b: { condition: service_healthy }
    ch-2a: { condition: service_healthy }
    ch-2b: { condition: service_healthy }
  environment:
    TREEFALLD_STORE: clickhouse://ch-1a:8123,ch-1b:8123,ch-2a:8123,ch-2b:8123/treefall?cluster=main&replicated=true
    TREEFALLD_CLICKHOUSE_USER: treefall
    TREEFALLD_CLICKHOUSE_PASSWORD: ${CLICKHOUSE_PASSWORD}
    TREEFALLD_ADMIN_TOKEN: ${TREEFALLD_ADMIN_TOKEN:?set it to a long random text}
    TREEFALLD_PUBLIC_URL: http://127.0.0.1:7412
  # On this network, TREEFALL_SERVER=treefall:7411 reaches both daemons.
  networks: { default: { aliases: [treefall] } }
  tmpfs: [/tmp]
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped
  stop_grace_period: 15s

services:
  daemon-1: { <<: *daemon, ports: ["127.0.0.1:7411:7411", "127.0.0.1:7412:7412"] }
  daemon-2: { <<: *daemon, ports: ["127.0.0.1:7421:7411", "127.0.0.1:7422:7412"] }

  ch-1a: { <<: *node, hostname: ch-1a, volumes: ["ch-1a:/var/lib/clickhouse"] }
  ch-1b: { <<: *node, hostname: ch-1b, volumes: ["ch-1b:/var/lib/clickhouse"] }
  ch-2a: { <<: *node, hostname: ch-2a, volumes: ["ch-2a:/var/lib/clickhouse"] }
  ch-2b: { <<: *node, hostname: ch-2b, volumes: ["ch-2b:/var/lib/clickhouse"] }

  keeper:
    image: clickhouse/clickhouse-keeper:26.8
    hostname: keeper
    configs: [{ source: keeper, target: /etc/clickhouse-keeper/keeper_config.xml }]
    volumes: ["keeper:/var/lib/clickhouse"]
    restart: unless-stopped

configs:
  node: { file: node.xml }
  keeper: { file: keeper.xml }

volumes:
  ch-1a:
  ch-1b:
  ch-2a:
  ch-2b:
  keeper:
