"""A slab that the card has made, and still holds."""

from pathlib import Path

from lsfock_gpu.gpu import reading
from lsfock_gpu.gpu.driver import Buffer, Card, Stream
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.memory import page_aligned
from lsfock_gpu.store.slab import Header, Slab


class MadeSlab:
    """A `RemoteSlab`, for any thread. Its body lies at `offset` in a buffer that others share."""

    def __init__(self, card: Card, header: Header, buffer: Buffer, offset: int) -> None:
        self._card, self.header, self._buffer, self._offset = card, header, buffer, offset
        self.address = buffer.address + offset

    def on_host(self) -> Slab:
        body = (image := page_aligned(self.header.file_bytes))[fmt.PAGE :]
        with self._card.current():
            stream = Stream(self._card)
            stream.download(body, self.address)
            stream.finish()
        return Slab(self.header, image, [body[x.index_offset :] for x in self.header.blocks])

    def write_body(self, path: Path) -> bool:
        size, card = self.header.body_bytes(), self._card
        with card.current():
            return not size or reading.write_body(
                path, self._buffer, self._offset, size, card.task_bytes
            )
