"""Mosquitto on loopback, and bridges to it."""

import getpass
import os
import shutil
from contextlib import ExitStack

import pytest
from paho.mqtt import publish

from tests.rigs.brokers import free_ports
from tests.rigs.commands import WARDBEAT, Running, environment


class Mosquitto(ExitStack):
    def __init__(self, folder, more="allow_anonymous true", log="all"):
        super().__init__()
        path = os.environ["PATH"] + os.pathsep + "/usr/sbin"
        self._program = shutil.which("mosquitto", path=path) or pytest.skip("Mosquitto is not installed")
        self.port, self._file = free_ports(), folder / "mosquitto.conf"
        self._file.write_text(
            f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\nlog_type {log}\n"
            f"persistence true\npersistence_location {folder}/\n{more}\n"
        )
        self.start()

    def start(self):
        self.process = self.enter_context(Running(self._program, "-c", self._file))
        self.process.wait_for("running")

    def start_bridge(self, kafka, **variables):
        return self.enter_context(Running(*WARDBEAT, "mqtt", "--port", self.port, env=environment(kafka, **variables)))

    def publish(self, *payloads, retain=False):
        messages = [("wardbeat/raw/a", payload, 1, retain) for payload in payloads]
        publish.multiple(messages, hostname="127.0.0.1", port=self.port)
