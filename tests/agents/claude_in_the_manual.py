"""What `claude -p PROMPT` does in the examples of the manual: one turn of the stand-in."""

import sys

from stand_in import StandIn

TURNS = {
    "tidy up": ("rm notes", "Removed notes."),
    "raise the price of tea, and tidy up": ("sed -i 's/tea 3/tea 30/' prices; rm notes", "Raised it, and removed notes."),
    "write a menu": ("echo 'tea, cake' > menu", "Wrote menu."),
    "is hunter2-of-mine a good password?": ("true", "No."),
}

script, answer = TURNS[sys.argv[2]]
agent = StandIn("claude")
agent.session("manual")
agent.prompt(sys.argv[2])
agent.shell(script)
agent.stop()
print(answer)
