"""How do a QNode's tapes depend on its arguments?"""
