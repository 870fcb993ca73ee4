# Two proxies in front of the sample CRM, with Prometheus and Grafana.
#
#   export SAMPLE_PASSWORD=$(openssl rand -hex 12) DATABASE_PASSWORD=$(openssl rand -hex 12)
#   docker compose -f docker/compose.yml up --build
#   psql postgres://sara:$SAMPLE_PASSWORD@127.0.0.1:6432/crm
#
# There is no TLS here, so every port is published on loopback only.
name: turnstile

x-database: &database
  TURNSTILE_DATABASE: postgres://app:${DATABASE_PASSWORD:?set it to letters and digits}@postgres/crm

x-turnstile: &turnstile
  image: turnstile
  pull_policy: never
  read_only: true
  cap_drop: [ALL]

x-proxy: &proxy
  <<: *turnstile
  environment:
    <<: *database
    TURNSTILE_ALLOW_PLAINTEXT: "true"
  depends_on:
    setup: { condition: service_completed_successfully }
  restart: unless-stopped
  # Longer than --drain-timeout.
  stop_grace_period: 30s

services:
  postgres:
    image: postgres:18
    environment:
      POSTGRES_PASSWORD: ${DATABASE_PASSWORD}
    volumes:
      - postgres:/var/lib/postgresql
      - ./sample.sql:/docker-entrypoint-initdb.d/sample.sql:ro
      - ../schema:/schema:ro
    healthcheck:
      # While it loads the sample, the server does not listen on TCP.
      test: [CMD, pg_isready, --host=127.0.0.1]
      interval: 2s
      retries: 60

  setup:
    <<: *turnstile
    build: { context: .., dockerfile: docker/Dockerfile }
    pull_policy: build
    environment:
      <<: *database
      SAMPLE_PASSWORD: ${SAMPLE_PASSWORD:?set it to the password for the sample users and Grafana}
    volumes: ["../schema:/schema:ro"]
    depends_on:
      postgres: { condition: service_healthy }
    entrypoint: [sh, -ec]
    command:
      - |
        turnstile init
        turnstile apply /schema/policy.toml
        for user in sara mona tom admin; do printenv SAMPLE_PASSWORD | turnstile password $$user; done

  proxy-1:
    <<: *proxy
    ports: ["127.0.0.1:6432:6432", "127.0.0.1:8432:8432"]

  proxy-2:
    <<: *proxy
    ports: ["127.0.0.1:6433:6432", "127.0.0.1:8433:8432"]

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes: ["./prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_SECURITY_ADMIN_PASSWORD: ${SAMPLE_PASSWORD}
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/turnstile.json
    volumes:
      - ./grafana/datasources.yml:/etc/grafana/provisioning/datasources/turnstile.yml:ro
      - ./grafana/dashboards.yml:/etc/grafana/provisioning/dashboards/turnstile.yml:ro
      - ./grafana/dashboard.json:/etc/grafana/dashboards/turnstile.json:ro
    ports: ["127.0.0.1:3000:3000"]

volumes:
  postgres:
