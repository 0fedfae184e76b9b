"""The floor for Python: a bare uvloop server that unpacks each msgpack frame and sends it back."""

import asyncio

import msgpack
import uvloop


class Echo(asyncio.Protocol):
    def connection_made(self, transport):
        self.transport, self.unpacker = transport, msgpack.Unpacker()

    def data_received(self, data):
        self.unpacker.feed(data)
        for message in self.unpacker:
            self.transport.write(msgpack.packb(message))


async def serve():
    server = await asyncio.get_running_loop().create_server(Echo, "127.0.0.1", 0)
    print(server.sockets[0].getsockname()[1], flush=True)
    await server.serve_forever()


if __name__ == "__main__":
    uvloop.run(serve())
