# Scrapes the agents listed in agents.yml. Start each with --status and an address that Prometheus can reach.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: airmend
    file_sd_configs:
      - files: [agents.yml]
