"""The worker process. Whatever goes wrong with Kafka has one cure: drop everything, connect again and restore."""

import asyncio
import gc
import logging
import threading
import time
from collections.abc import Callable, Coroutine, Mapping
from contextlib import AsyncExitStack, suppress
from importlib import import_module
from typing import Any

from aiokafka.errors import KafkaError

from wardbeat.agents.runtime import metrics
from wardbeat.agents.runtime.agent import Agent
from wardbeat.agents.runtime.consumer import HAND_OVER_S, Consumer, TopicsGrew, request_timeout_s
from wardbeat.agents.runtime.faust_app import RunningAgent, WorkerApp
from wardbeat.agents.runtime.first_start import load_kernels
from wardbeat.agents.runtime.health import NO_ANSWER_S, Health, supervised
from wardbeat.agents.runtime.topic_layout import until_topics_grow, usable_topics
from wardbeat.kafka.admin import ensure_topics
from wardbeat.kafka.connection import BrokerAway, KafkaSettings
from wardbeat.pipeline.settings import METHODS_FOR_PATIENTS, StageSettings
from wardbeat.process.logs import set_up_logging, warn_sparingly
from wardbeat.schemas.errors import WardbeatError
from wardbeat.settings.worker import AGENT_NAMES, WorkerSettings

log = logging.getLogger(__name__)

RETRY_S = 1
TICK_S = 0.1
CLOSE_S = 2
COMMANDS_S = 10  # the longest that the beds wait for the commands to be read


def load_agent(name: str) -> Agent:
    """Only the agents that a worker runs are imported."""
    agent: Agent = getattr(import_module(f"wardbeat.agents.{name}"), name)
    return agent


class Worker:
    def __init__(self, kafka: KafkaSettings, worker: WorkerSettings, stages: StageSettings) -> None:
        self.stopping = threading.Event()
        self._kafka, self._worker, self._stages = kafka, worker, stages
        self._health = Health()
        self._has_connected = False
        self._consumer: Consumer | None = None
        self._agents = [load_agent(name) for name in AGENT_NAMES if name in worker.agents]

    def run(self, on_listening: Callable[[str], None] | None = None) -> None:
        """Work until `stopping` is set, then hand the beds over. `on_listening` is told the endpoints' URL."""
        set_up_logging(self._worker.log_level, self._worker.log_format)
        with supervised(self._worker, self._health) as url:
            log.info("starting %s; metrics at %s/metrics", ", ".join(agent.name for agent in self._agents), url)
            self._warn_of_method()
            if on_listening:
                on_listening(url)
            load_kernels(self._stages, self._worker.agents)
            gc.freeze()  # or each full collection walks all of numba, and stalls every bed
            while not self.stopping.is_set():
                self._health.waiting_for = "the broker"
                try:
                    asyncio.run(self._session())
                except Exception as error:
                    self._note_failure(error)
                    self.stopping.wait(RETRY_S)
        log.info("stopped")

    def _warn_of_method(self) -> None:
        method = self._stages.pipeline.method
        if "score" in self._worker.agents and method not in METHODS_FOR_PATIENTS:
            log.warning(
                "the method %s is for comparisons, not for watching patients; set pipeline.method to %s",
                *(method, " or ".join(METHODS_FOR_PATIENTS)),
            )

    def _note_failure(self, error: Exception) -> None:
        away = isinstance(error, KafkaError | OSError)
        # A refusal at the start is a mistake in the set-up. A later one may be a password that is being changed.
        if not (away or self._has_connected):
            raise error
        metrics.RECONNECTS.inc()
        if away or isinstance(error, WardbeatError):
            cause = str(error) or type(error).__name__
            warn_sparingly(log, ("broker",), f"waiting for the broker at {self._kafka.broker}: {cause}")
        else:
            warn_sparingly(log, ("failure",), "beginning again from the checkpoints, after an error", error)

    async def _session(self) -> None:
        """One connection to Kafka, until the worker is to stop or its topics have grown."""
        async with AsyncExitStack() as closing:
            task = asyncio.create_task(self._serve(closing))
            try:
                await self._supervise(task)
                if self._consumer:
                    await _attempt(self._consumer.hand_over, HAND_OVER_S)
            except TopicsGrew:
                log.info("topics or partitions were added; connecting again")
            finally:
                self._consumer = None
                task.cancel()

    async def _serve(self, closing: AsyncExitStack) -> None:
        present = await ensure_topics(self._kafka)
        counts = usable_topics(self._kafka, present, self._agents)
        self._has_connected = True
        agents = [agent for agent in self._agents if agent.source in counts]
        if not agents:
            raise BrokerAway("the topics of this worker's agents are not there")
        app = WorkerApp()
        running = [RunningAgent(app, agent) for agent in agents]
        consumer = self._consumer = Consumer(self._kafka, running, self._stages, self._worker, self._health, counts)
        closing.push_async_callback(_attempt, app.stop, CLOSE_S)
        closing.push_async_callback(_attempt, consumer.leave, CLOSE_S)
        await app.start()
        try:
            async with asyncio.TaskGroup() as tasks:
                for follower in consumer.rounds.followers(self._kafka):
                    tasks.create_task(follower)
                tasks.create_task(self._hand_over_when_topics_grow(consumer, present))
                if consumer.rounds.follows_commands:
                    with suppress(TimeoutError):  # a new bed's first seconds then come without their stay
                        await asyncio.wait_for(consumer.rounds.commands.has_caught_up.wait(), COMMANDS_S)
                await consumer.run()
        except ExceptionGroup as errors:
            raise errors.exceptions[0] from None

    async def _hand_over_when_topics_grow(self, consumer: Consumer, present: Mapping[str, int]) -> None:
        await until_topics_grow(self._kafka, present)
        await consumer.hand_over()
        raise TopicsGrew

    async def _supervise(self, task: asyncio.Task[None]) -> None:
        """Return when it is time to stop. Raise if the task fails, or if it has long had no answer from the broker."""
        health, missed = self._health, False
        limit_s, quiet_s, answered_s = 2 * request_timeout_s(self._worker), 0.0, health.answered_s
        while not self.stopping.is_set():
            health.stuck_s = 0
            began_s = time.monotonic()
            await asyncio.wait([task], timeout=TICK_S)
            if task.done():
                return task.result()
            # A pause of the process counts as one second.
            quiet_s = quiet_s + min(1, time.monotonic() - began_s) if answered_s == health.answered_s else 0
            answered_s = health.answered_s
            if quiet_s > limit_s:
                raise TimeoutError(f"no progress for {limit_s:.0f} s")
            if not health.waiting_for and missed != (quiet_s > NO_ANSWER_S):
                missed = not missed
                if missed:
                    log.warning("waiting for the broker at %s: it has stopped answering", self._kafka.broker)
                else:
                    log.info("the broker answers again")
        return None


async def _attempt(step: Callable[[], Coroutine[Any, Any, None]], seconds: float) -> None:
    """A step of closing down, which a broker that is gone must not hold up."""
    with suppress(KafkaError, OSError):
        task = asyncio.create_task(step())
        await asyncio.wait([task], timeout=seconds)
        if task.done() and not task.cancelled():
            task.result()
