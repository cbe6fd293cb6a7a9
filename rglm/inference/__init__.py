"""Tests, intervals and diagnostics, each written once against `rglm.inference.protocol.Fit`."""
