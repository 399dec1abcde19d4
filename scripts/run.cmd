@echo off
rem For cmd.exe and PowerShell: scripts\run coil-tf train
setlocal
if not defined PYTHON (where /q py && set "PYTHON=py" || set "PYTHON=python")
"%PYTHON%" "%~dp0run.py" %*
exit /b %errorlevel%
