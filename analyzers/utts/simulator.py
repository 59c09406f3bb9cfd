"""Synthetic UTTS captures: a fuelling or two, and whichever faults are asked for."""

from collections.abc import Callable
from functools import partial

from analyzers.secrets import secrets_toml
from analyzers.simulation import START, Fault, Scenario, Simulation
from analyzers.utts.options import UttsOptions
from analyzers.utts.simulated_devices import Devices
from analyzers.utts.simulated_pairing import PairingScript
from analyzers.utts.simulated_sales import Sale
from analyzers.utts.simulated_wires import SerialWire, TcpWire
from captures.model import SECOND
from dissectors.utts.link import OKC, TIM
from dissectors.utts.messages import Code

# The wire strikes with these itself.
_WIRE_FAULTS = {
    "crc": Fault("a data frame is damaged, refused and resent", "utts.link.crc", "serial"),
    "swapped-crc": Fault("the TİM sends a CRC high byte first", "utts.link.crc", "serial"),
    "late-reply": Fault("a reply takes 350 ms", "utts.link.reply-time", "serial"),
    "short-gap": Fault("a request follows a reply after 5 ms", "utts.link.request-gap", "serial"),
    "no-reply": Fault("a poll gets no reply", "utts.link.no-reply", "serial"),
    "stuck-id": Fault("the ÖKC does not step its ID", "utts.link.sequence", "serial"),
    "wrong-echo": Fault("a reply repeats the wrong ID", "utts.link.echo", "serial"),
    "wrong-opcode": Fault("the TİM sends a POLL", "utts.link.flow", "serial"),
    "wrong-address": Fault("a reply has another address", "utts.link.address", "serial"),
    "long-poll": Fault("a POLL carries a byte", "utts.link.length", "serial"),
    "reserved-bits": Fault("a reserved direction bit is set", "utts.link.reserved-bits", "serial"),
    "okc-restart": Fault("the ÖKC restarts", "utts.link.restart", "serial"),
    "noise": Fault("stray bytes lie between two frames", "capture.noise", "serial"),
    "sniffer-loss": Fault("the sniffer misses a reply", "capture.gap", "serial"),
    "unencrypted": Fault("a message goes in clear", "utts.message.encryption", "serial"),
    "zero-padding": Fault("a message is padded with zeros", "utts.message.format", "serial"),
}
_PAIRING_FAULTS = {
    "pairing": Fault("the capture opens with a pairing; the secret is the TİM's RSA key", None, "serial"),
    "dialects": Fault(
        "a pairing with SHA-256 OAEP, a Windows-1254 label and chained IVs", "utts.pairing.dialect", "serial"
    ),
    "pairing-serial": Fault("the close reply has another serial number", "utts.pairing.serial", "serial"),
    "pairing-order": Fault("the ÖKC closes before the key exchange", "utts.pairing.order", "serial"),
    "pairing-random": Fault("the TİM returns the wrong random", "utts.pairing.random", "serial"),
    "short-key": Fault("the TİM offers a 1024-bit key", "utts.pairing.public-key", "serial"),
    "early-data": Fault(
        "the ÖKC sets the clock before the pairing has closed", "utts.pairing.early-data", "serial"
    ),
}
_SETTINGS = {
    "no-rtc": Fault("the ÖKC never sets the clock", "utts.rtc.missing"),
    "cleartext": Fault("the connection has no TLS", "utts.tls.cleartext", "tcp"),
}
FAULTS = {**_WIRE_FAULTS, **_PAIRING_FAULTS, **_SETTINGS}

FIRST_FAULT_SECONDS = 3.3
SHORTEST_SECONDS = 10


class Stage:
    """What a scripted fault acts on."""

    def __init__(self, devices: Devices, wire: SerialWire | TcpWire) -> None:
        self.devices, self.wire = devices, wire

    def sale(self, pump: int, nozzle: int = 1) -> Sale:
        return Sale(self.devices, pump, nozzle)

    def during(self, seconds: float, target: object, name: str, value: object) -> None:
        before = getattr(target, name)
        setattr(target, name, value)
        self.devices.after(seconds, lambda: setattr(target, name, before))


_SCRIPTS: dict[str, tuple[float, Callable[[Stage], object]]] = {}


def _script(name: str, seconds: float, fault: Fault, action: Callable[[Stage], object]) -> None:
    """A fault that the applications act out, and how long it needs."""
    FAULTS[name] = fault
    _SCRIPTS[name] = seconds, action


def _line_burst(stage: Stage) -> None:
    for moment in range(4):
        stage.devices.after(moment * 0.45, lambda: stage.wire.staged.update(["burst-request", "burst-reply"]))


def _silence(stage: Stage) -> None:
    devices, wire = stage.devices, stage.wire
    stage.sale(3).run(9)
    if isinstance(wire, SerialWire):
        devices.after(1.5, lambda: stage.during(5.6, wire, "tim_down", True))
        devices.after(7, lambda: wire.ids.__setitem__(TIM, 0))
    else:
        devices.after(1.5, lambda: _recover(stage, 1.2))


def _recover(stage: Stage, pause: float) -> None:
    """The TİM hangs, and after three status requests the ÖKC reconnects."""
    devices, wire = stage.devices, stage.wire
    assert isinstance(wire, TcpWire)
    stage.during(3.01, devices, "hung", True)
    devices.after(3, lambda: stage.during(2.1 + pause, devices, "status_paused", True))
    devices.after(5, lambda: wire.reconnect(pause))
    devices.after(5.1 + pause, devices.set_clock)


def _ignored(stage: Stage, waits: list[float]) -> None:
    """The TİM overlooks a message, and all its resends but the last."""
    devices = stage.devices
    message = devices.set_clock(ignored=True)
    for count in range(1, len(waits) + 1):
        devices.after(sum(waits[:count]), partial(devices.resend, message, ignored=count < len(waits)))


def _bad_message_crc(stage: Stage) -> None:
    message = stage.devices.set_clock(bad_crc=True)
    stage.devices.after(1.1, lambda: stage.devices.resend(message, ignored=False))


def _skip_number(stage: Stage) -> None:
    stage.devices.counters[OKC] += 5


def _refused_sale(stage: Stage) -> None:
    sale = stage.sale(5)
    sale.refuse()
    stage.devices.after(2, sale.report)


def _report_twice(stage: Stage) -> None:
    sale = stage.sale(6)
    sale.run(1, reported=False)
    stage.devices.after(
        1.6,
        lambda: stage.devices.after(
            2, partial(stage.devices.send, OKC, Code.transaction_report, sale.report().fields)
        ),
    )


def _swap_vehicle(stage: Stage) -> None:
    sale = stage.sale(7)
    sale.announce("newly_connected")
    stage.devices.after(1, lambda: sale.announce("still_connected", plate="00SYN-B"))


def _full_storage(stage: Stage) -> None:
    sale = stage.sale(8)
    sale.vehicle["authorisation"] = "offline"
    stage.during(5, stage.devices, "error_bits", 0b1010)
    stage.devices.after(2, lambda: sale.run(2))


def _clock(**fields: object) -> Callable[[Stage], object]:
    return lambda stage: stage.devices.send(
        OKC, Code.update_rtc, {"datetime": stage.devices.datetime} | fields
    )


_ERROR_REPORT = {"error": "report_pending", "description": "Bekleyen işlem var"}
for _name, _seconds, _rule, _description, _action in [
    ("message-crc", 2, "message.crc", "a message has a wrong CRC of its own", _bad_message_crc),
    ("missing-tag", 1, "message.missing-tag", "update_rtc lacks its time", lambda x: x.devices.send(OKC, Code.update_rtc, {})),
    ("bad-value", 1, "message.value", "update_rtc gives month 13", _clock(datetime="2025-13-02T14:00:00")),
    ("broken-tlv", 1, "message.tlv", "a TLV overruns its message", _clock(unparsed=b"\xc5\x09\x01")),
    ("oversized", 2, "message.size", "a message has over 1600 bytes", _clock(tag_c5=bytes(1600))),
    ("unknown-tag", 1, "message.unknown", "a message has a vendor's tag", _clock(tag_c5=b"\x01\x02")),
    ("skipped-number", 2, "message.sequence", "the ÖKC's counter jumps", _skip_number),
    ("wrong-sender", 1, "message.direction", "the TİM sends update_rtc", lambda x: x.devices.send(TIM, Code.update_rtc, {"datetime": x.devices.datetime}, ignored=True)),
    ("unanswered", 3, "message.unanswered", "a message is answered only when resent", partial(_ignored, waits=[1.1])),
    ("hasty-resend", 2, "message.retry", "a message is resent after 0.4 s", partial(_ignored, waits=[0.4])),
    ("too-many-resends", 6, "message.retry", "a message is resent four times", partial(_ignored, waits=[1.1] * 4)),
    ("abandoned", 7, "message.abandoned", "an unanswered message is never resent", partial(_ignored, waits=[])),
    ("error-report", 1, "message.nack", "the ÖKC reports an error", lambda x: x.devices.send(OKC, Code.nack, _ERROR_REPORT)),
    ("silence", 11, "status.silence", "the TİM falls silent while pump 3 is fuelling", _silence),
    ("status-pause", 5, "status.interval", "the ÖKC skips three status requests", lambda x: x.during(3, x.devices, "status_paused", True)),
    ("offline", 5, "status.fault", "the TİM is offline for 3 s", lambda x: x.during(3, x.devices, "error_bits", 0b1000)),
    ("plate-mismatch", 4, "fuelling.mismatch", "a report has another plate", lambda x: x.sale(2).run(2, plate="00SYN-X")),
    ("unreported", 65, "fuelling.unreported", "a sale is never reported", lambda x: x.sale(4).run(2, reported=False)),
    ("refused", 1, None, "the TİM refuses a vehicle", lambda x: x.sale(5).refuse()),
    ("sale-after-refusal", 4, "fuelling.after-refusal", "a refused vehicle is served", _refused_sale),
    ("duplicate-report", 5, "fuelling.duplicate", "an acknowledged report is sent again", _report_twice),
    ("swapped-vehicle", 2, "fuelling.state", "another vehicle is called 'still connected'", _swap_vehicle),
    ("no-refresh", 128, "fuelling.refresh", "a long fuelling is never refreshed", lambda x: x.sale(9).run(125, refreshed=False)),
    ("storage-full", 6, "fuelling.storage-full", "the TİM authorises with its storage full", _full_storage),
]:  # fmt: skip
    _script(_name, _seconds, Fault(_description, _rule and f"utts.{_rule}"), _action)
_script("line-burst", 3, Fault("frames of both sides are damaged", "utts.link.crc", "serial"), _line_burst)
_script(
    "hasty-reconnect",
    8,
    Fault("the ÖKC reconnects after 0.2 s", "utts.tls.recovery", "tcp"),
    partial(_recover, pause=0.2),
)
_script(
    "no-recovery",
    9,
    Fault("the TİM hangs, and the ÖKC keeps the socket", "utts.tls.recovery", "tcp"),
    lambda x: x.during(6.5, x.devices, "hung", True),
)


def simulate(scenario: Scenario) -> Simulation:
    rng, faults = scenario.random(), scenario.faults
    devices = Devices(rng, START)
    pairing = PairingScript(devices, faults, rng)
    wire = (
        TcpWire(devices, UttsOptions.port)
        if scenario.transport == "tcp"
        else SerialWire(devices, pairing.keys, chained="dialects" in faults)
    )
    stage = Stage(devices, wire)
    acts = [
        _SCRIPTS.get(name) or (1.5, partial(_strike, name))
        for name in FAULTS
        if name in faults & (_SCRIPTS.keys() | _WIRE_FAULTS.keys())
    ]
    needed = FIRST_FAULT_SECONDS + sum(seconds for seconds, _ in acts) + 3
    seconds = max(scenario.seconds or SHORTEST_SECONDS, needed, 65 if "no-rtc" in faults else 0)

    def open_for_business() -> None:
        if "no-rtc" not in faults:
            devices.set_clock()
        devices.every(1, devices.ask_status)
        _schedule_sales(stage, seconds, quiet_until=needed)
        moment = FIRST_FAULT_SECONDS
        for length, act in acts:
            devices.after(moment, partial(act, stage))
            moment += length

    pairs = bool(faults & _PAIRING_FAULTS.keys())
    if pairs:
        pairing.start(then=open_for_business)
    else:
        open_for_business()
    links = wire.run(START + round((seconds + pairs) * SECOND))
    if isinstance(wire, SerialWire):
        return Simulation(
            links, pairing.private_key_pem if pairs else secrets_toml([("utts", pairing.keys._asdict())])
        )
    if "cleartext" in faults:
        return Simulation(links)
    from analyzers.tls.simulation import wrap_in_tls

    wrapped = [wrap_in_tls(link, rng) for link in links]
    return Simulation([link for link, _ in wrapped], "".join(key_log.decode() for _, key_log in wrapped))


def _strike(fault: str, stage: Stage) -> None:
    stage.wire.staged.add(fault)
    if fault == "okc-restart":
        stage.devices.after(2.7, stage.devices.set_clock)


def _schedule_sales(stage: Stage, seconds: float, quiet_until: float) -> None:
    """One quick sale at the start. In a long capture, four nozzles then serve side by side."""
    devices = stage.devices
    devices.after(0.4, lambda: stage.sale(1).run(1.5))
    for pump, nozzle in (1, 1), (1, 2), (2, 1), (2, 2):
        moment = quiet_until + devices.rng.uniform(0, 30)
        while moment + (length := devices.rng.uniform(20, 150)) + 3 < seconds:
            devices.after(moment, partial(stage.sale(pump, nozzle).run, length))
            moment += length + devices.rng.uniform(20, 400)
