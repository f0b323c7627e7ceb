"""Adding to the message of a provider's error, which keeps its type."""


def add_to_message(error: BaseException, text: str) -> None:
    """JAX drops an error's notes, so the text goes into the message wherever that is possible."""
    if isinstance(message := getattr(error, "message", None), str):  # Qiskit's errors show this
        vars(error)["message"] = f"{message} {text}"
    if not error.args:
        error.args = (text,)
    elif len(error.args) == 1 and isinstance(error.args[0], str):
        error.args = (f"{error.args[0]}\n{text}",)
    if text not in str(error):
        error.add_note(text)
