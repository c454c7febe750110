"""Reads back what a monitor has logged."""

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator


def logged(folder):
    """Return {tag: [(step, value), ...]}, as TensorBoard reads the folder."""
    events = EventAccumulator(str(folder)).Reload()
    return {
        tag: [(event.step, event.value) for event in events.Scalars(tag)]
        for tag in events.Tags()["scalars"]
    }


def steps(folder, tag="solver/share_solved"):
    return [step for step, _ in logged(folder)[tag]]
