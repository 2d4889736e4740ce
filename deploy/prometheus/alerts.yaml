groups:
  - name: wardbeat
    rules:
      - alert: WardbeatNoWorkerReady
        expr: absent(wardbeat_ready == 1)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No worker is ready, so no bed is watched. See /readyz of a worker, and Kafka.
      - alert: WardbeatWorkerNotReady
        expr: wardbeat_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A worker is not ready. Its /readyz says what it waits for.
      - alert: WardbeatBedsDelayed
        expr: histogram_quantile(0.95, sum by (agent, le) (rate(wardbeat_latency_seconds_bucket[2m]))) > 5
        for: 3m
        labels: {severity: critical}
        annotations:
          summary: Results and alerts come late. Add workers, or check the senders' clocks.
      - alert: WardbeatBacklog
        expr: sum by (agent) (wardbeat_lag_messages) > 5000
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Messages pile up before an agent. Add workers.
      - alert: WardbeatCheckpointsStalled
        expr: max by (agent) (wardbeat_checkpoint_age_seconds) > 120
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: State is not being saved. Check Kafka's disks and the rights on the checkpoints topic.
      - alert: WardbeatMostSensorsOffline
        expr: sum(wardbeat_beds_offline) / sum(wardbeat_beds{agent="filter"}) > 0.5
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Over half of the sensors are silent. Check their network and the gateway.
      - alert: WardbeatDeadLetters
        # A counter that is born at 1 shows no increase.
        expr: >-
          sum by (agent, reason) (increase(wardbeat_dead_letters_total[10m])) > 0
          or sum by (agent, reason) (wardbeat_dead_letters_total unless wardbeat_dead_letters_total offset 10m) > 0
        labels: {severity: warning}
        annotations:
          summary: Messages cannot be used. `wardbeat tail dead-letter` says why.
      - alert: WardbeatExporterDown
        expr: >-
          max by (exporter) (max_over_time(wardbeat_export_broker_up[1d]))
          unless max by (exporter) (wardbeat_export_broker_up == 1)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: An exporter that ran in the last day is gone, or cannot reach Kafka.
      - alert: WardbeatAlarmsNotDelivered
        expr: max by (exporter) (wardbeat_export_waiting_seconds{topic="alerts"}) > 30
        labels: {severity: critical}
        annotations:
          summary: Alarms do not reach their receiver. The exporter's log says why.
      - alert: WardbeatValuesNotDelivered
        expr: max by (exporter) (wardbeat_export_waiting_seconds{topic!="alerts"}) > 600
        labels: {severity: warning}
        annotations:
          summary: Values do not reach their receiver. They wait in Kafka; the exporter's log says why.
      - alert: WardbeatExportsRefused
        expr: sum by (exporter) (increase(wardbeat_export_messages_total{outcome="dead_letter"}[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: A receiver refuses messages. `wardbeat tail dead-letter` says why.
      - alert: WardbeatExportsExpired
        expr: sum by (exporter) (wardbeat_export_expired_total) > 0
        labels: {severity: warning}
        annotations:
          summary: Kafka deleted records before this exporter sent them. Raise the topics' retention.
      - alert: WardbeatPatientMapRefused
        expr: min by (exporter) (wardbeat_export_patient_map_ok) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The patient map is refused, so no value is filed. `wardbeat export check FILE` says why.
      - alert: WardbeatBedsUnmapped
        expr: sum by (exporter) (wardbeat_export_unmapped_beds) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Beds in use have no patient in the map. The exporter's log names them.
