"""The fit switches TF32 off for a while, and must leave torch's settings as it found them."""

from helpers import run_python


def test_inherited_and_explicit_settings_stay_so():
    run_python("""
        import torch
        from torch_dsmc._support.tensors import full_precision
        matmul = torch.backends.cuda.matmul

        for own, later in ("none", "ieee"), ("tf32", "tf32"):
            torch.backends.fp32_precision, matmul.fp32_precision = "tf32", own
            with full_precision():
                assert matmul.fp32_precision == "ieee"
            assert matmul.fp32_precision == torch.backends.fp32_precision == "tf32"
            torch.backends.fp32_precision = "ieee"
            assert matmul.fp32_precision == later

        torch.backends.fp32_precision = "none"
        torch.set_float32_matmul_precision("medium")
        with full_precision():
            assert torch.get_float32_matmul_precision() == "highest"
        assert torch.get_float32_matmul_precision() == "medium"
    """)
