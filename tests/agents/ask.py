"""ask.py SOCKET REQUEST prints a daemon's answer to one request."""

import os
import socket
import sys

directory, name = os.path.split(sys.argv[1])
# A socket's whole path may be too long for its address.
os.chdir(directory)
with socket.socket(socket.AF_UNIX) as daemon:
    daemon.connect(name)
    daemon.sendall(sys.argv[2].encode() + b"\n")
    print(daemon.makefile().readline(), end="")
