"""The settings of the MQTT bridge."""

from schemas.section import Section


class MqttSettings(Section):
    pass
