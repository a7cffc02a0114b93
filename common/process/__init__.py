"""MQTT, asyncio, signals and command lines."""
