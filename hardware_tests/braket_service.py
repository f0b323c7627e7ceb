"""Braket behind its `AwsSession`. The SDK's own devices, tasks, batches and results all run."""

import json
from contextlib import contextmanager
from threading import Lock
from unittest import mock

import numpy as np
import pennylane as qml
from braket.aws import AwsSession
from braket.default_simulator import StateVectorSimulator
from braket.device_schema.error_mitigation import Debias
from braket.schema_common import BraketSchemaBase
from braket.task_result import ProgramSetExecutableFailure, ResultTypeValue
from braket.tasks import GateModelQuantumTaskResult
from ledger import COMPLETED, FAILED, Ledger, Refused

ARN = "arn:aws:braket:us-east-1::device/qpu/ionq/stand-in"
PROGRAM_SET = "braket.ir.openqasm.program_set"
DEBIASED_FROM = 2500
REASON = "The stand-in's laser is off"


class Session:
    region, boto_session = "us-east-1", None

    def __init__(self, ledger, executables, total_shots):
        self.ledger, self.executables, self.total_shots = ledger, executables, total_shots
        self.simulator, self.tasks, self.lock = StateVectorSimulator(), {}, Lock()

    def add_braket_user_agent(self, agent):
        self.agent = agent

    def default_bucket(self):
        return "bucket"

    def get_device(self, arn):
        stated = json.loads(self.simulator.properties.json())
        stated["action"]["braket.ir.openqasm.program"]["supportedPragmas"].append("verbatim")
        stated["service"] |= {"shotsRange": self.ledger.shot_range}
        limits = {"maximumExecutables": self.executables, "maximumTotalShots": self.total_shots}
        stated["action"][PROGRAM_SET] |= limits
        if self.executables is None:
            del stated["action"][PROGRAM_SET]
        stated["braketSchemaHeader"]["name"] = "braket.device_schema.ionq.ionq_device_capabilities"
        stated["paradigm"] = {
            "qubitCount": 128,
            "nativeGateSet": ["GPi", "GPi2", "MS", "PRx"],
            "connectivity": {"fullyConnected": True, "connectivityGraph": {}},
        }
        debias = f"{Debias.__module__}.{Debias.__name__}"
        mitigation = {debias: {"minimumShots": DEBIASED_FROM}}
        stated["provider"] = {"fidelity": {}, "timing": {}, "errorMitigation": mitigation}
        return {
            "deviceName": "stand-in",
            "deviceType": "QPU",
            "deviceStatus": "ONLINE",
            "deviceCapabilities": json.dumps(stated),
        }

    def create_quantum_task(self, action, shots, deviceParameters="{}", **_):
        program = BraketSchemaBase.parse_raw_schema(action)
        self.ledger.payloads.append(action)
        kind = program.braketSchemaHeader.name
        circuits = program.num_executables if kind == PROGRAM_SET else 1
        if json.loads(deviceParameters).get("errorMitigation") and shots < DEBIASED_FROM:
            raise Refused(f"{shots} shots are too few for debiasing")
        if kind == PROGRAM_SET and (circuits > self.executables or shots > self.total_shots):
            raise Refused(f"{circuits} circuits and {shots} shots in one program set")
        with self.lock:  # a batch submits from several threads
            fate = self.ledger.take(circuits, shots // circuits)
            arn = f"arn:aws:braket:us-east-1:0:quantum-task/{len(self.tasks)}"
            self.tasks[arn] = kind, fate, self._result(program, shots, fate)
        return arn

    def _result(self, program, shots, fate):
        result = self.simulator.run(program, shots=shots)
        if program.braketSchemaHeader.name != PROGRAM_SET:
            # The service fills in the values, which the local simulator leaves to the SDK.
            values = [
                ResultTypeValue.construct(type=entry.type, value=np.asarray(entry.value).tolist())
                for entry in GateModelQuantumTaskResult.from_object(result).result_types
            ]
            return result.copy(update={"resultTypes": values})
        cause = {"failureReason": REASON, "retryable": True, "category": "DEVICE"}
        for entry in result.programResults if fate == FAILED else ():
            failure = ProgramSetExecutableFailure(inputsIndex=0, failureMetadata=cause)
            entry.executableResults = [failure]
        return result

    def get_quantum_task(self, arn):
        kind, fate, _ = self.tasks[arn]
        return {
            "quantumTaskArn": arn,
            "status": fate.upper(),
            "actionMetadata": {"actionType": kind},
            "outputS3Bucket": "bucket",
            "outputS3Directory": arn,
            "queueInfo": {"queuePriority": "Normal", "position": "1"},
            **({"failureReason": REASON} if fate == FAILED and kind != PROGRAM_SET else {}),
        }

    def retrieve_s3_object_body(self, bucket, key):
        _, fate, result = self.tasks[key.removesuffix("/results.json")]
        assert fate in (COMPLETED, FAILED)
        return result.json()


@contextmanager
def braket(wires, shot_range=(10, 50_000), executables=100, total_shots=10**9, fates=(), **options):
    ledger = Ledger(shot_range, dict(fates))
    session = Session(ledger, executables, total_shots)
    settings = {"poll_timeout_seconds": 0.5, "poll_interval_seconds": 0.01, **options}
    with mock.patch.object(AwsSession, "copy_session", lambda *_, **__: session):
        device = qml.device("braket.aws.qubit", wires, ARN, aws_session=session, **settings)
        yield device, ledger
