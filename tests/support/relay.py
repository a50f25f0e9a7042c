"""A TCP relay on loopback that plays a hospital's network: slow, or cut, or a proxy with one open port."""

import contextlib
import socket
import socketserver
import threading
import time


class Relay(socketserver.ThreadingTCPServer):
    """Whatever a client asks for, it reaches only the port `target` of 127.0.0.1."""

    daemon_threads = True

    def __init__(self, target, *, proxy_for_port=None, bytes_a_second=None):
        super().__init__(("127.0.0.1", 0), None)
        self.target, self.proxy_for_port, self.bytes_a_second = target, proxy_for_port, bytes_a_second
        self.port, self.asked, self.connections = self.server_address[1], [], 0
        self.is_cut = False
        self.stalls_after = None
        """The bytes that still get through."""
        self._sockets, self._ended = [], threading.Event()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self._ended.set()
        self.server_close()
        for each in self._sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()

    def finish_request(self, client, _):
        self.connections += 1
        if self.is_cut or (self.proxy_for_port and not self._tunnels(client)):
            return
        with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", self.target)) as server:
            self._sockets += [client, server]
            back = threading.Thread(target=self._pump, args=[server, client], daemon=True)
            back.start()
            self._pump(client, server)
            back.join()

    def _tunnels(self, client):
        request = b""
        while not request.endswith(b"\r\n\r\n") and (more := client.recv(4096)):
            request += more
        self.asked.append(request.split()[1].decode())
        is_open = self.asked[-1].endswith(f":{self.proxy_for_port}")
        client.sendall(b"HTTP/1.1 200 OK\r\n\r\n" if is_open else b"HTTP/1.1 403 Forbidden\r\n\r\n")
        return is_open

    def _pump(self, source, sink):
        with contextlib.suppress(OSError):
            while block := source.recv(4096):
                if self.stalls_after is not None:
                    self.stalls_after -= len(block)
                    if self.stalls_after < 0:
                        self._ended.wait()
                sink.sendall(block)
                if self.bytes_a_second:
                    time.sleep(len(block) / self.bytes_a_second)
            sink.shutdown(socket.SHUT_WR)
