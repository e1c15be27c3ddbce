"""A command in a forked process, with any failures injected into the commit of an alarm."""

import asyncio
import os
import signal
import sys

STEPS = ("_begin", "_send_outputs", "_send_state", "_confirm", "_end")


def run(arguments, variables, output, log, faults=()):
    from streamid._cli.app import main
    from streamid._service.kafka import consumer

    os.environ.clear()
    os.environ.update(variables)
    for descriptor, path in ((1, output), (2, log)):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND), descriptor)
    sys.argv = ["streamid", *map(str, arguments)]
    consumer.MAX_RETRY_PAUSE_S = 0.3
    if faults:
        _inject(list(faults))
    main()


def _inject(faults):
    """Each fault is a step of the commit and what happens after it. One strikes in each try, in turn."""
    from aiokafka.errors import KafkaConnectionError

    from streamid._service.kafka.transactions import Committer

    commit = Committer.commit

    async def faulty_commit(committer, outputs, state):
        if faults and any(b'"topology_change"' in record.value for record in outputs):
            name, failure = faults.pop(0)
            step = getattr(committer, name)

            async def step_and_fail(*arguments):
                await step(*arguments)
                if name.startswith("_send"):
                    await asyncio.gather(*arguments[-1])  # the worse case: the broker has the records
                if failure == "error":
                    raise KafkaConnectionError("injected")
                setattr(committer, name, step)
                os.kill(os.getpid(), {"kill": signal.SIGKILL, "pause": signal.SIGSTOP}[failure])

            setattr(committer, name, step_and_fail)
        await commit(committer, outputs, state)

    Committer.commit = faulty_commit
