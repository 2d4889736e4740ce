import numpy as np
import pytest
from msgspec.structs import replace

from tests.pipeline.signals import cut, filtered, noise
from wardbeat.pipeline.waveform import quantised, signal_of
from wardbeat.schemas.errors import BadMessage
from wardbeat.schemas.frames import Filtered
from wardbeat.schemas.message import decode, encode


@pytest.fixture(scope="module")
def message():
    return filtered(cut(noise(2)))[0][1]


def after_the_wire(message, signal):
    frame = replace(message.frame, load=[0.0] * len(signal))
    received = decode(Filtered, encode(replace(message, frame=frame, packed_signal=quantised(signal))))
    assert signal_of(received).tobytes() == received.signal.tobytes()
    return received.signal


@pytest.mark.parametrize("seed", range(20))
def test_each_channel_keeps_twelve_bits_in_any_unit(message, seed):
    chance = np.random.default_rng(seed)
    units = 10 ** chance.uniform(-20, 25, (chance.integers(1, 17), 1))
    signal = (chance.standard_t(2, (len(units), 100)) * units).astype(np.float32)
    error = np.abs(after_the_wire(message, signal) - signal)
    assert (error <= np.abs(signal).max(axis=1, keepdims=True) / 4000).all()


def test_lost_samples_stay_zero(message):
    signal = np.zeros((3, 100), np.float32)
    signal[1, :50], signal[2] = -7, 1e-44
    assert (after_the_wire(message, signal) != 0).sum(axis=1).tolist() == [0, 50, 0]


def test_a_channel_takes_little_over_a_third_of_single_precision(message):
    assert len(message.packed_signal) == 154 * len(message.signal)


def test_a_later_version_is_refused(message):
    with pytest.raises(BadMessage, match="reads version 2"):
        decode(Filtered, encode(replace(message, schema=3)))


@pytest.mark.parametrize("extra", [-200, -1, 1, 154])
def test_a_waveform_of_the_wrong_length_reaches_no_kernel(message, extra):
    packed = (message.packed_signal + bytes(200))[: len(message.packed_signal) + extra]
    with pytest.raises(ValueError, match=r"reshape|offset"):
        signal_of(replace(message, packed_signal=packed))
