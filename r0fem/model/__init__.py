"""What the user states: checked, then immutable, and reduced to a System for the rest of r0fem.

| module | holds |
|---|---|
| `model`, `terms`, `domains`, `tables` | the public classes |
| `immutable` | how they keep their contents from changing |
| `declarations`, `scope` | the model's names, and how a stated value becomes a `Coefficient` |
| `binder`, `binding` | what a term adds its parts to, and the steps from a model to a `System` |
| `system`, `coefficient` | the result of binding |
| `features`, `breaks` | where its coefficients jump or kink |
"""
