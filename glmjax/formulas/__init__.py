"""Turns a formula and a data frame into designs. These modules import pandas and formulaic, so they load late."""
