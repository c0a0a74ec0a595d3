"""From a user's arguments to a problem: conversion, alignment, checks and names."""
