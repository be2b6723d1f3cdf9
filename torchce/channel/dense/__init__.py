"""Dense channels: conversion from other layouts, and checks for mistakes in the layout."""
