# Set VOLTPURSUIT_DASHBOARDS in Grafana's environment to the folder that holds voltpursuit.json.
apiVersion: 1
providers:
  - name: voltpursuit
    type: file
    options:
      path: $VOLTPURSUIT_DASHBOARDS
