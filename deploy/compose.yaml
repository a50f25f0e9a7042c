# PostgreSQL and two replicas of the coordinator behind a TCP balancer. See docs/deployment.md.

x-confined: &confined
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-replica: &replica
  <<: *confined
  image: aliquot
  pull_policy: never
  command: [server, run, --bind, 0.0.0.0]
  environment:
    ALIQUOT_DATABASE: postgresql://aliquot:${POSTGRES_PASSWORD:?Copy examples/compose.env to .env and set it}@database:5432/aliquot
  volumes:
    # The CA and the settings, shared. All other state is in the database.
    - home:/var/lib/aliquot
    - ./web:/etc/aliquot/web:ro
  tmpfs: [/tmp]
  networks: [inside]
  depends_on:
    database: {condition: service_healthy}
  stop_grace_period: 30s
  ulimits: {core: 0, nofile: 65536}

services:
  database:
    image: postgres:16
    restart: unless-stopped
    security_opt: ["no-new-privileges:true"]
    environment:
      POSTGRES_USER: aliquot
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Copy examples/compose.env to .env and set it}
    volumes: ["database:/var/lib/postgresql/data"]
    networks: [inside]
    healthcheck:
      # Over TCP, since the image's first start runs a temporary server on the socket alone.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, aliquot]
      interval: 2s
      retries: 30

  replica-1: *replica
  replica-2: *replica

  balancer:
    <<: *confined
    image: haproxy:3.2-alpine
    environment:
      LISTEN_ADDRESS: 0.0.0.0
      MEMBER_PORT: "7440"
      ENROL_PORT: "7441"
      WEB_PORT: "7442"
      REPLICA_1: replica-1
      REPLICA_2: replica-2
      # Docker's own, which knows a replica's new address after a restart.
      NAME_SERVER: 127.0.0.11:53
    volumes: ["./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro"]
    ports: ["${PUBLISH_ADDRESS:-127.0.0.1}:7440-7442:7440-7442"]
    networks: [inside, outside]
    depends_on: [replica-1, replica-2]
    ulimits: {nofile: 65536}

networks:
  inside: {internal: true}
  outside: {}

volumes:
  database: {}
  home: {}
