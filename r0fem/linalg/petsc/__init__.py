"""The SLEPc engine. Import none of its modules before `lifetime.start` has run: importing PETSc would start it."""
