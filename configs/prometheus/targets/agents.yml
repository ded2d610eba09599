# One address for each agent.
- targets: ["127.0.0.1:9464"]
