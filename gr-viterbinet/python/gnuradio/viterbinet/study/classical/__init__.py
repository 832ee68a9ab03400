"""The classical receivers that learning is compared with, each as strong as its kind can be."""
