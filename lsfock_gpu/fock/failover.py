"""A GPU with the CPU behind it."""

from typing import Any

from lsfock_gpu.cpu.device import Cpu, Device, Outcome
from lsfock_gpu.densities.layout import Densities
from lsfock_gpu.errors import DeviceError
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.slabs.tiers import SlabTiers, VideoMemory
from lsfock_gpu.spelling import option


class Failover:
    """If the card fails, the build at hand starts again on the `cpu`, where there is one."""

    def __init__(self, gpu: Device, card: Any, cpu: Cpu | None, reporter: Reporter) -> None:
        self.active, self._card, self._cpu, self._reporter = gpu, card, cpu, reporter
        self.name, self._said = gpu.name, ""
        self._report_inflating()

    @property
    def video(self) -> VideoMemory | None:
        return self.active.video

    def _report_inflating(self) -> None:
        if (reason := self._card.without_nvcomp) != self._said:
            self._said = reason
            self._reporter.warn(f"{reason}. Indices are inflated on the CPU, and the GPU goes on.")

    def contract(self, tiers: SlabTiers, densities: Densities) -> Outcome:
        if self.active is not self._cpu:
            try:
                outcome = self.active.contract(tiers, densities)
            except (DeviceError, MemoryError) as error:
                if self._cpu is None:
                    raise DeviceError(
                        f"{error}. Run 'lsfock-gpu doctor', or use {option('device', 'cpu')}."
                    ) from error
                self._reporter.warn(f"{error}. Going on with the CPU.")
            else:
                self._report_inflating()
                return outcome
            self.active.close()
            self.active, self.name = self._cpu, self._cpu.name
            tiers.leave_video()
        return self.active.contract(tiers, densities)

    def most_densities(self) -> int:
        return self.active.most_densities()

    def close(self) -> None:
        self.active.close()
