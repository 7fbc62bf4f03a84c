"""What front ends run: a `Job` goes in, and a result comes out."""
