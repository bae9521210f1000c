global:
  scrape_interval: 15s
rule_files: [alerts.yml]
scrape_configs:
  - job_name: backsource
    static_configs:
      - targets: ["backsource:9480"]
