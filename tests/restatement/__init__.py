"""One model, one answer: a model that is restated keeps its value, status, refusal and warning.

No reference solver is needed, so a model may use any feature. A `Model` names its features, and a
list of names from `WAYS` says how it is written and solved. Each table is drawn from as a whole:

| To add | Write | In |
|---|---|---|
| A set | A function with `@drawn(traits)` | sets.py |
| A term or a constraint | A function with `@term(needs)` | models.py |
| A rule, a mask or an objective | A line in `RULES`, `MASKS` or `GOALS` | models.py |
| A way to write or to solve | A line in `WAYS`, and its effect | judge.py, writer.py |

Every solving method is drawn without being listed. `python -m tests.restatement 500` judges 500
restated models, and prints each disagreement, shrunk, as a line for test_restatement.py.
"""
