apiVersion: v2
name: pausegate
description: A self-hosted approval bot for AI agents
type: application
version: 0.3.0
appVersion: "0.3.0"
kubeVersion: ">=1.30.0-0"
