"""Stand in for a hospital's interface engine: print each HL7 message and acknowledge it, until Ctrl-C.

python examples/hl7_receiver.py 2575
"""

import asyncio
import sys
import time
from contextlib import closing, suppress

START, END = b"\x0b", b"\x1c\r"


async def receive(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
    with closing(writer), suppress(EOFError, ConnectionError):
        while True:
            message = (await reader.readuntil(END)).strip(START + END).decode(errors="replace")
            print(message.replace("\r", "\n"), end="\n\n", flush=True)
            header = message.split("|")
            trigger, control_id, now = header[8].split("^")[1], header[9], time.strftime("%Y%m%d%H%M%S%z")
            answer = f"MSH|^~\\&|EXAMPLE||||{now}||ACK^{trigger}^ACK|{control_id}|P|2.6\rMSA|CA|{control_id}\r"
            writer.write(START + answer.encode() + END)


async def serve(port: int) -> None:
    server = await asyncio.start_server(receive, "127.0.0.1", port)
    await server.serve_forever()


with suppress(KeyboardInterrupt):
    asyncio.run(serve(int(sys.argv[1])))
