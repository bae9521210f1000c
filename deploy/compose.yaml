# Put your origin into config.json, then: BACKSOURCE_ADMIN_TOKEN=... docker compose -f deploy/compose.yaml up
# The mirror is on port 8080, its status page on 9480, and the dashboard on 3000, all on loopback.
services:
  backsource:
    build: {context: .., dockerfile: deploy/Dockerfile}
    environment:
      BACKSOURCE_ADMIN_TOKEN: ${BACKSOURCE_ADMIN_TOKEN:?choose a token for the admin API}
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:9480:9480"]
    volumes:
      - ./config.json:/etc/backsource/config.json:ro
      - data:/data
    read_only: true
    cap_drop: [ALL]
    stop_grace_period: 55s
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes: ["./prometheus:/etc/prometheus:ro"]
    restart: unless-stopped

  grafana:
    image: grafana/grafana:12.1.0
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboard.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/dashboard.json:/etc/grafana/dashboard.json:ro
      - ./grafana/datasource.yaml:/etc/grafana/provisioning/datasources/prometheus.yaml:ro
    restart: unless-stopped

volumes:
  data:
