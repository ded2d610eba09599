# Set PROMETHEUS_URL in Grafana's environment, such as http://127.0.0.1:9090.
apiVersion: 1
datasources:
  - name: Voltpursuit
    uid: voltpursuit
    type: prometheus
    access: proxy
    url: $PROMETHEUS_URL
    jsonData:
      timeInterval: 5s
