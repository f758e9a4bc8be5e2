"""What the tests share: small systems, independent answers, and ways to run the product."""
