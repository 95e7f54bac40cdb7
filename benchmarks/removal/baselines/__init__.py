"""Other defences, each written from its paper's description and cut down to one small budget.

Each module has `defend(model, data)`, which changes the model in place.
"""
